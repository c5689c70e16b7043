"""One reader for each kind of file. Each finds the data and says what the file tells of the scan."""
