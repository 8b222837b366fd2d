"""The flow and its importance weights for one TDOA in 3-D, compiled with Numba.

A kernel is a row of nine numbers: the mean, then the covariance as (xx, xy, xz, yy, yz, zz). A fixed
axis has zero variance. Coordinates are in metres about the region's centre, so the region is
|x| <= half on each axis. A sensor is a (2, 3) array with its two receivers.
"""
