# Eight microphones on the walls of a 6 x 4 x 3 m room, with PFL-R (not from the paper).

scenario:
  receivers:                # m
    m1: [0, 0, 0.3]
    m2: [6, 0, 2.6]
    m3: [6, 4, 0.4]
    m4: [0, 4, 2.5]
    m5: [3, 0, 1.2]
    m6: [3, 4, 2.8]
    m7: [0, 2, 1.5]
    m8: [6, 2, 0.1]
  sensors: all
  region: {x: [0, 6], y: [0, 4], z: [0, 3]}
  sources: 2
  speed: 343                # m/s, air
  noise_std: 5e-5           # s
  p_d: 0.9
  clutter_mean: 0.5
method:
  name: PFL-R
ospa: {cutoff: 0.5}
runs: 200
