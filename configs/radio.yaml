# Radio masts in map coordinates, hearing transmitters aloft, with PFL-R (not from the paper).

scenario:
  receivers:                # easting, northing and height, m
    ridge: [495000, 6195000, 620]
    harbour: [505000, 6195500, 15]
    tower: [504500, 6205000, 310]
    farm: [495500, 6204500, 60]
    town: [500000, 6200000, 110]
    peak: [500500, 6206000, 940]
  sensors: all
  region: {x: [494000, 506000], y: [6194000, 6206000], z: [1000, 6000]}
  speed: 3.0e8              # m/s
  noise_std: 5e-9           # s
method:
  name: PFL-R
ospa: {cutoff: 100}
runs: 200
