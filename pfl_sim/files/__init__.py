"""Reading and writing files. Nothing below this package opens a file or prints."""
