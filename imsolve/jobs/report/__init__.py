"""`--report`: measure the noise, the resolution and the contrast that a reconstruction keeps."""
