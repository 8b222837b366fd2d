"""The second stage: fits whatever was not stated, from a sample of the recording. docs/recordings.md has the method."""
