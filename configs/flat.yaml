# A flat array of buoys and sources at a known depth, with PFL-R (not from the paper).

scenario:
  receivers:                # m
    sw: [-500, -500, 0]
    se: [500, -500, 0]
    ne: [500, 500, 0]
    nw: [-500, 500, 0]
    centre: [0, 0, 0]
  sensors: all
  # Equal bounds fix the depth, which a flat array cannot tell from its mirror image.
  region: {x: [-1000, 1000], y: [-1000, 1000], z: [-100, -100]}
method:
  name: PFL-R
runs: 200
