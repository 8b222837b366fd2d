"""Sources that appear, move and vanish. docs/tracking.md has the method.

`tracker.Tracker` is the entry. The core knows a frame only through `frames.Frame`, and holds each source as one
Gaussian in position and velocity (`points`, `gaussians`, `motion`). It goes forward through the frames (`forward`,
`stepping`, `linking`), fits the motion on the way (`learning`), and then looks back (`hindsight`, `smoothing`).
Coordinates are in metres about the region's centre.
"""
