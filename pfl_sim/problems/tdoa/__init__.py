"""The paper's problem: an unknown number of still sources, from one frame of time differences of arrival."""

from pfl_sim.experiment.problem import Problem
from pfl_sim.problems.tdoa.case import TdoaCase, TdoaRecord
from pfl_sim.problems.tdoa.readings import READINGS

PROBLEM = Problem("tdoa", TdoaCase, TdoaRecord, READINGS)
