"""The paper's methods on its own measurements, the delays between pairs of receivers."""
