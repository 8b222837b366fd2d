"""Localization of measured delays: the checks around the estimator that real files need."""
