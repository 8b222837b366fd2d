# Ten sources, many misses and heavy clutter on the paper's array, with PFL-R (not from the paper).

scenario:
  sources: 10
  p_d: 0.8
  clutter_mean: 5           # false measurements for each sensor
method:
  name: PFL-R
runs: 100
