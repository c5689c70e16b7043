"""`--method noise2inverse`: networks that learn to denoise from the two halves of a scan."""
