# Table I with the supplement's settings spelt out, in a region of 500 m each way.
#
# `--reading supplement` has the same flows, in the paper's order of sensors, and a BS that is far nearer.
# docs/reproduction.md has the evidence for these settings.

scenario:
  region: {x: [-500, 500], y: [-500, 500], z: [-500, 500]}   # the receivers stay at 1000 m
methods:
  - name: BS
    samples: 2e6
    <<: &reading
      diffusion_scale: 2.8284271247461903   # 2 sqrt(2)
      birth_width: 3.4641016151377544       # sqrt(12): a deviation of one side, 1000 m
      birth_layout: random
      region_edge: open
      expected_sources: 3e-4                # small, as a normalized evidence is large
      evidence: normalized
      kernel_covariance: samples
  - {<<: *reading, name: BS, samples: 4e7}
  - {<<: *reading, name: PFL-D, schedule: {beta: 1.5, first_step: 1e-7}}
  - {<<: *reading, name: PFL-S, schedule: {beta: 1.5, first_step: 1e-7}}
  - {<<: *reading, name: PFL-OS, alpha: 0.1, schedule: {beta: 1.5, first_step: 1e-5}}
  - {<<: *reading, name: PFL-OS, alpha: 0.1, schedule: {beta: 2, first_step: 1e-4}}
runs: 100
