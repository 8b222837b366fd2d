# Two 1 m tetrahedra on the sea floor, a kilometre apart, with PFL-R (not from the paper).
# Their clocks are not shared, so each array gives bearings only.

scenario:
  receivers:                # m
    a1: [-499.646, 0.354, 0.354]
    a2: [-499.646, -0.354, -0.354]
    a3: [-500.354, 0.354, -0.354]
    a4: [-500.354, -0.354, 0.354]
    b1: [500.354, 0.354, 0.354]
    b2: [500.354, -0.354, -0.354]
    b3: [499.646, 0.354, -0.354]
    b4: [499.646, -0.354, 0.354]
  sensors: [[a1, a2], [a1, a3], [a1, a4], [a2, a3], [a2, a4], [a3, a4],
            [b1, b2], [b1, b3], [b1, b4], [b2, b3], [b2, b4], [b3, b4]]
  region: {x: [-1000, 1000], y: [-1000, 1000], z: [0, 1000]}
  noise_std: 2e-6           # s
method:
  name: PFL-R
ospa: {cutoff: 100}
runs: 200
