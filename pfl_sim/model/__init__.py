"""The physical model: geometry, time differences of arrival, simulation and scoring."""
