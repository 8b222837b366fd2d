"""From one frame of delays to an estimate of how many sources there are, and where."""
