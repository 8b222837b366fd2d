"""Sources that appear, move and vanish. docs/tracking.md has the method.

`tracker.Tracker` is the entry. The core knows a frame's measurements only as a `scans.Scan`, and holds each source as
one Gaussian in position and velocity (`points`, `gaussians`, `motion`). It goes forward through the frames (`forward`,
`stepping`, `reacquisition`), fits the motion on the way (`motion_fit`), and then looks back (`backward`, `smoothing`).
Coordinates are in metres about the region's centre.
"""
