problem: tdoa
reading: supplement
scenario:
  region:
    x: [-1000.0, 1000.0]
    y: [-1000.0, 1000.0]
    z: [-1000.0, 1000.0]
  speed: 1500.0
  noise_std: 0.0005
  p_d: 0.95
  clutter_mean: 1.0
  receivers:
    east: [1000.0, 0.0, 0.0]
    west: [-1000.0, 0.0, 0.0]
    north: [0.0, 1000.0, 0.0]
    south: [0.0, -1000.0, 0.0]
    up: [0.0, 0.0, 1000.0]
    down: [0.0, 0.0, -1000.0]
  sources: 3
  sensors:
  - [up, down]
  - [north, south]
  - [east, west]
  - [up, north]
  - [south, down]
  - [up, west]
  - [down, east]
  - [north, east]
  - [west, south]
  source_region:
    x: [-500.0, 500.0]
    y: [-500.0, 500.0]
    z: [-500.0, 500.0]
methods:
- name: PFL-D
  kernels: 100
  samples: 5000
  schedule: {beta: 1.3, first_step: 1.0e-13, evaluate_at: start}
  birth_width: 1.7320508075688772
  birth_spread: 0.5
  birth_layout: random
  birth_rate: decaying
  region_edge: open
  evidence: normalized
  kernel_covariance: samples
  reduction: heaviest
  expected_sources: 0.0003
  diffusion_scale: 2.8284271247461903
- name: PFL-D
  kernels: 100
  samples: 5000
  schedule: {beta: 1.5, first_step: 1.0e-05, evaluate_at: start}
  birth_width: 1.7320508075688772
  birth_spread: 0.5
  birth_layout: random
  birth_rate: decaying
  region_edge: open
  evidence: normalized
  kernel_covariance: samples
  reduction: heaviest
  expected_sources: 0.0003
  diffusion_scale: 2.8284271247461903
- name: PFL-D
  kernels: 100
  samples: 5000
  schedule: {beta: 2.0, first_step: 0.0001, evaluate_at: start}
  birth_width: 1.7320508075688772
  birth_spread: 0.5
  birth_layout: random
  birth_rate: decaying
  region_edge: open
  evidence: normalized
  kernel_covariance: samples
  reduction: heaviest
  expected_sources: 0.0003
  diffusion_scale: 2.8284271247461903
- name: PFL-S
  kernels: 100
  samples: 5000
  schedule: {beta: 1.3, first_step: 1.0e-13, evaluate_at: start}
  birth_width: 1.7320508075688772
  birth_spread: 0.5
  birth_layout: random
  birth_rate: decaying
  region_edge: open
  evidence: normalized
  kernel_covariance: samples
  reduction: heaviest
  expected_sources: 0.0003
  diffusion_scale: 2.8284271247461903
- name: PFL-S
  kernels: 100
  samples: 5000
  schedule: {beta: 1.5, first_step: 1.0e-05, evaluate_at: start}
  birth_width: 1.7320508075688772
  birth_spread: 0.5
  birth_layout: random
  birth_rate: decaying
  region_edge: open
  evidence: normalized
  kernel_covariance: samples
  reduction: heaviest
  expected_sources: 0.0003
  diffusion_scale: 2.8284271247461903
- name: PFL-S
  kernels: 100
  samples: 5000
  schedule: {beta: 2.0, first_step: 0.0001, evaluate_at: start}
  birth_width: 1.7320508075688772
  birth_spread: 0.5
  birth_layout: random
  birth_rate: decaying
  region_edge: open
  evidence: normalized
  kernel_covariance: samples
  reduction: heaviest
  expected_sources: 0.0003
  diffusion_scale: 2.8284271247461903
- name: PFL-OS
  kernels: 100
  samples: 5000
  alpha: 0.01
  diffusion_scale: 2.8284271247461903
  schedule: {beta: 1.3, first_step: 1.0e-13, evaluate_at: start}
  birth_width: 1.7320508075688772
  birth_spread: 0.5
  birth_layout: random
  birth_rate: decaying
  region_edge: open
  evidence: normalized
  kernel_covariance: samples
  reduction: heaviest
  expected_sources: 0.0003
- name: PFL-OS
  kernels: 100
  samples: 5000
  alpha: 0.01
  diffusion_scale: 2.8284271247461903
  schedule: {beta: 1.5, first_step: 1.0e-05, evaluate_at: start}
  birth_width: 1.7320508075688772
  birth_spread: 0.5
  birth_layout: random
  birth_rate: decaying
  region_edge: open
  evidence: normalized
  kernel_covariance: samples
  reduction: heaviest
  expected_sources: 0.0003
- name: PFL-OS
  kernels: 100
  samples: 5000
  alpha: 0.01
  diffusion_scale: 2.8284271247461903
  schedule: {beta: 2.0, first_step: 0.0001, evaluate_at: start}
  birth_width: 1.7320508075688772
  birth_spread: 0.5
  birth_layout: random
  birth_rate: decaying
  region_edge: open
  evidence: normalized
  kernel_covariance: samples
  reduction: heaviest
  expected_sources: 0.0003
- name: PFL-OS
  kernels: 100
  samples: 5000
  alpha: 0.1
  diffusion_scale: 2.8284271247461903
  schedule: {beta: 1.3, first_step: 1.0e-13, evaluate_at: start}
  birth_width: 1.7320508075688772
  birth_spread: 0.5
  birth_layout: random
  birth_rate: decaying
  region_edge: open
  evidence: normalized
  kernel_covariance: samples
  reduction: heaviest
  expected_sources: 0.0003
- name: PFL-OS
  kernels: 100
  samples: 5000
  alpha: 0.1
  diffusion_scale: 2.8284271247461903
  schedule: {beta: 1.5, first_step: 1.0e-05, evaluate_at: start}
  birth_width: 1.7320508075688772
  birth_spread: 0.5
  birth_layout: random
  birth_rate: decaying
  region_edge: open
  evidence: normalized
  kernel_covariance: samples
  reduction: heaviest
  expected_sources: 0.0003
- name: PFL-OS
  kernels: 100
  samples: 5000
  alpha: 0.1
  diffusion_scale: 2.8284271247461903
  schedule: {beta: 2.0, first_step: 0.0001, evaluate_at: start}
  birth_width: 1.7320508075688772
  birth_spread: 0.5
  birth_layout: random
  birth_rate: decaying
  region_edge: open
  evidence: normalized
  kernel_covariance: samples
  reduction: heaviest
  expected_sources: 0.0003
- name: PFL-OS
  kernels: 100
  samples: 5000
  alpha: 0.5
  diffusion_scale: 2.8284271247461903
  schedule: {beta: 1.3, first_step: 1.0e-13, evaluate_at: start}
  birth_width: 1.7320508075688772
  birth_spread: 0.5
  birth_layout: random
  birth_rate: decaying
  region_edge: open
  evidence: normalized
  kernel_covariance: samples
  reduction: heaviest
  expected_sources: 0.0003
- name: PFL-OS
  kernels: 100
  samples: 5000
  alpha: 0.5
  diffusion_scale: 2.8284271247461903
  schedule: {beta: 1.5, first_step: 1.0e-05, evaluate_at: start}
  birth_width: 1.7320508075688772
  birth_spread: 0.5
  birth_layout: random
  birth_rate: decaying
  region_edge: open
  evidence: normalized
  kernel_covariance: samples
  reduction: heaviest
  expected_sources: 0.0003
- name: PFL-OS
  kernels: 100
  samples: 5000
  alpha: 0.5
  diffusion_scale: 2.8284271247461903
  schedule: {beta: 2.0, first_step: 0.0001, evaluate_at: start}
  birth_width: 1.7320508075688772
  birth_spread: 0.5
  birth_layout: random
  birth_rate: decaying
  region_edge: open
  evidence: normalized
  kernel_covariance: samples
  reduction: heaviest
  expected_sources: 0.0003
ospa: {cutoff: 30.0, order: 1.0}
runs: 100
seed: 1
sweep:
  key: method.alpha
  values: ['0.01', '0.1', '0.5']
