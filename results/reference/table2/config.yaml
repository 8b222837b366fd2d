problem: tdoa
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
  - [east, west]
  - [north, south]
  - [up, down]
  - [east, north]
  - [north, up]
  - [up, west]
  - [west, south]
  - [south, down]
  - [down, east]
  source_region: null
methods:
- name: PFL-D
  kernels: 100
  samples: 5000
  schedule: {beta: 1.3, first_step: 1.0e-13, evaluate_at: start}
  birth_width: 1.0
  birth_spread: 1.0
  birth_layout: halton
  birth_rate: decaying
  region_edge: cut
  evidence: unbiased
  kernel_covariance: blended
  reduction: heaviest
  expected_sources: 3.0
- name: PFL-D
  kernels: 100
  samples: 5000
  schedule: {beta: 1.5, first_step: 1.0e-05, evaluate_at: start}
  birth_width: 1.0
  birth_spread: 1.0
  birth_layout: halton
  birth_rate: decaying
  region_edge: cut
  evidence: unbiased
  kernel_covariance: blended
  reduction: heaviest
  expected_sources: 3.0
- name: PFL-D
  kernels: 100
  samples: 5000
  schedule: {beta: 2.0, first_step: 0.0001, evaluate_at: start}
  birth_width: 1.0
  birth_spread: 1.0
  birth_layout: halton
  birth_rate: decaying
  region_edge: cut
  evidence: unbiased
  kernel_covariance: blended
  reduction: heaviest
  expected_sources: 3.0
- name: PFL-S
  kernels: 100
  samples: 5000
  schedule: {beta: 1.3, first_step: 1.0e-13, evaluate_at: start}
  birth_width: 1.0
  birth_spread: 1.0
  birth_layout: halton
  birth_rate: decaying
  region_edge: cut
  evidence: unbiased
  kernel_covariance: blended
  reduction: heaviest
  expected_sources: 3.0
- name: PFL-S
  kernels: 100
  samples: 5000
  schedule: {beta: 1.5, first_step: 1.0e-05, evaluate_at: start}
  birth_width: 1.0
  birth_spread: 1.0
  birth_layout: halton
  birth_rate: decaying
  region_edge: cut
  evidence: unbiased
  kernel_covariance: blended
  reduction: heaviest
  expected_sources: 3.0
- name: PFL-S
  kernels: 100
  samples: 5000
  schedule: {beta: 2.0, first_step: 0.0001, evaluate_at: start}
  birth_width: 1.0
  birth_spread: 1.0
  birth_layout: halton
  birth_rate: decaying
  region_edge: cut
  evidence: unbiased
  kernel_covariance: blended
  reduction: heaviest
  expected_sources: 3.0
- name: PFL-OS
  kernels: 100
  samples: 5000
  alpha: 0.01
  diffusion_scale: 2.0
  schedule: {beta: 1.3, first_step: 1.0e-13, evaluate_at: start}
  birth_width: 1.0
  birth_spread: 1.0
  birth_layout: halton
  birth_rate: decaying
  region_edge: cut
  evidence: unbiased
  kernel_covariance: blended
  reduction: heaviest
  expected_sources: 3.0
- name: PFL-OS
  kernels: 100
  samples: 5000
  alpha: 0.01
  diffusion_scale: 2.0
  schedule: {beta: 1.5, first_step: 1.0e-05, evaluate_at: start}
  birth_width: 1.0
  birth_spread: 1.0
  birth_layout: halton
  birth_rate: decaying
  region_edge: cut
  evidence: unbiased
  kernel_covariance: blended
  reduction: heaviest
  expected_sources: 3.0
- name: PFL-OS
  kernels: 100
  samples: 5000
  alpha: 0.01
  diffusion_scale: 2.0
  schedule: {beta: 2.0, first_step: 0.0001, evaluate_at: start}
  birth_width: 1.0
  birth_spread: 1.0
  birth_layout: halton
  birth_rate: decaying
  region_edge: cut
  evidence: unbiased
  kernel_covariance: blended
  reduction: heaviest
  expected_sources: 3.0
- name: PFL-OS
  kernels: 100
  samples: 5000
  alpha: 0.1
  diffusion_scale: 2.0
  schedule: {beta: 1.3, first_step: 1.0e-13, evaluate_at: start}
  birth_width: 1.0
  birth_spread: 1.0
  birth_layout: halton
  birth_rate: decaying
  region_edge: cut
  evidence: unbiased
  kernel_covariance: blended
  reduction: heaviest
  expected_sources: 3.0
- name: PFL-OS
  kernels: 100
  samples: 5000
  alpha: 0.1
  diffusion_scale: 2.0
  schedule: {beta: 1.5, first_step: 1.0e-05, evaluate_at: start}
  birth_width: 1.0
  birth_spread: 1.0
  birth_layout: halton
  birth_rate: decaying
  region_edge: cut
  evidence: unbiased
  kernel_covariance: blended
  reduction: heaviest
  expected_sources: 3.0
- name: PFL-OS
  kernels: 100
  samples: 5000
  alpha: 0.1
  diffusion_scale: 2.0
  schedule: {beta: 2.0, first_step: 0.0001, evaluate_at: start}
  birth_width: 1.0
  birth_spread: 1.0
  birth_layout: halton
  birth_rate: decaying
  region_edge: cut
  evidence: unbiased
  kernel_covariance: blended
  reduction: heaviest
  expected_sources: 3.0
- name: PFL-OS
  kernels: 100
  samples: 5000
  alpha: 0.5
  diffusion_scale: 2.0
  schedule: {beta: 1.3, first_step: 1.0e-13, evaluate_at: start}
  birth_width: 1.0
  birth_spread: 1.0
  birth_layout: halton
  birth_rate: decaying
  region_edge: cut
  evidence: unbiased
  kernel_covariance: blended
  reduction: heaviest
  expected_sources: 3.0
- name: PFL-OS
  kernels: 100
  samples: 5000
  alpha: 0.5
  diffusion_scale: 2.0
  schedule: {beta: 1.5, first_step: 1.0e-05, evaluate_at: start}
  birth_width: 1.0
  birth_spread: 1.0
  birth_layout: halton
  birth_rate: decaying
  region_edge: cut
  evidence: unbiased
  kernel_covariance: blended
  reduction: heaviest
  expected_sources: 3.0
- name: PFL-OS
  kernels: 100
  samples: 5000
  alpha: 0.5
  diffusion_scale: 2.0
  schedule: {beta: 2.0, first_step: 0.0001, evaluate_at: start}
  birth_width: 1.0
  birth_spread: 1.0
  birth_layout: halton
  birth_rate: decaying
  region_edge: cut
  evidence: unbiased
  kernel_covariance: blended
  reduction: heaviest
  expected_sources: 3.0
ospa: {cutoff: 30.0, order: 1.0}
runs: 100
seed: 1
sweep:
  key: method.alpha
  values: ['0.01', '0.1', '0.5']
