"""Online learners for layered MDPs, and the parts to write your own from."""

from agents._base_agent import BaseAgent
from agents._bobw_ftrl import BobwFTRL
from agents._bonus import AmortizedBonus
from agents._cobe import COBE
from agents._confidence import ConfidenceSet
from agents._conformance import check_agent
from agents._corral import Corral
from agents._dilated_po import DilatedPO
from agents._ensemble import Ensemble
from agents._estimate import importance_weighted
from agents._gap_ftrl import GapFTRL
from agents._o_reps import OREPS
from agents._optimistic_q import OptimisticQ
from agents._predictive_omd import PredictiveOMD
from agents._psrl import PSRL
from agents._robust_omd import RobustOMD
from agents._robust_ucbvi import RobustUCBVI
from agents._stabilise import Stabilise
from agents._tracking_ucbvi import TrackingUCBVI
from agents._ucbvi import UCBVI
from agents._uniform import Uniform
from agents._uob_reps import UOBREPS
from agents._windowed_omd import WindowedOMD

__all__ = [
    "COBE",
    "OREPS",
    "PSRL",
    "UCBVI",
    "UOBREPS",
    "AmortizedBonus",
    "BaseAgent",
    "BobwFTRL",
    "ConfidenceSet",
    "Corral",
    "DilatedPO",
    "Ensemble",
    "GapFTRL",
    "OptimisticQ",
    "PredictiveOMD",
    "RobustOMD",
    "RobustUCBVI",
    "Stabilise",
    "TrackingUCBVI",
    "Uniform",
    "WindowedOMD",
    "check_agent",
    "importance_weighted",
]
