"""The first run on a physical board: does it do what the signal chain assumes?"""

from tbmimo.qualification.check import Check
from tbmimo.qualification.procedure import Qualification
from tbmimo.qualification.swept import SweptQualification

__all__ = ["Check", "Qualification", "SweptQualification"]
