# The public names. __init__.py reads this file, and imports each name when it is first used.
from ._shared.errors import (
    DataError,
    DataWarning,
    GaussdepError,
    GaussdepWarning,
    IdentifiabilityWarning,
    LimitError,
    ModelError,
    NotIdentifiedError,
    ReliabilityWarning,
)
from .decomposition.informations import (
    calibrate_pid,
    conditional_information,
    mutual_information,
    o_information,
    phiid,
    pid,
    total_correlation,
)
from .decomposition.joint_table import JointTable
from .decomposition.lattice import (
    DependencyLattice,
    dependency_lattice,
    lattice_test,
    zero_probability,
)
from .decomposition.model import PID
from .decomposition.posterior import information_posterior, pid_difference, pid_posterior
from .decomposition.recording import lag_table
from .decomposition.scan import phiid_scan, pid_scan
from .decomposition.surrogates import PIDTest, pid_test
from .decomposition.transfer import transfer_entropy
from .design.allocation import DesignAllocation, fewest_knockouts, least_budget, optimize_design
from .design.measured import design_of
from .design.model import DesignScore
from .design.ranking import rank_designs, score_designs
from .mininfo.check import check_mininfo
from .mininfo.inference import MinInfoFit, fit_mininfo, select_mininfo
from .mininfo.margins import MinInfoJoint, mininfo_joint, simulate_mininfo
from .mininfo.model.distribution import MinInfo, PseudoMinInfo
from .mininfo.model.step import ExchangeStep
from .mininfo.normaliser import mininfo_evidence
from .mininfo.prediction import MinInfoModel
from .mininfo.statistics import Statistics
from .network.candidates import candidate_designs
from .network.checks.check import check_network
from .network.conditions import Setup
from .network.conjugate import network_posterior
from .network.do import Do
from .network.experiment import interventions
from .network.fit import NetworkFit, fit_network
from .network.model.distribution import GaussianNetwork
from .network.network import Network
from .network.readings import Readings
from .network.sem import SEM
from .plots.decomposition import plot_pid, plot_pid_scan, plot_transfer_entropy
from .plots.dependence import plot_lattice, plot_mininfo_graph
from .plots.design import plot_design_ranking, plot_learning_curves
from .plots.mininfo import plot_mininfo, plot_mininfo_check
from .plots.network import plot_groups, plot_network
from .plots.sequences import (
    plot_sequence_bias,
    plot_sequence_markov_check,
    plot_sequence_null,
    plot_sequence_partition,
    plot_sequence_transitions,
    plot_sequence_variability,
)
from .plots.structure import plot_edge_probabilities, plot_findings
from .sequences.events import Sequences
from .sequences.information import SequenceEstimate, sequence_information
from .sequences.markov import sequence_markov_check
from .sequences.model.markov_sequence import MarkovSequence
from .sequences.model.transition import SequenceInformation
from .sequences.tuples import sequence_transitions, sequence_tuples
from .sequences.variability import SequenceVariability, sequence_partition, sequence_variability
from .structure.posterior import StructurePosterior
from .structure.sampling import sample_structure

__version__: str
__all__ = [
    "PID",
    "SEM",
    "DataError",
    "DataWarning",
    "DependencyLattice",
    "DesignAllocation",
    "DesignScore",
    "Do",
    "ExchangeStep",
    "GaussdepError",
    "GaussdepWarning",
    "GaussianNetwork",
    "IdentifiabilityWarning",
    "JointTable",
    "LimitError",
    "MarkovSequence",
    "MinInfo",
    "MinInfoFit",
    "MinInfoJoint",
    "MinInfoModel",
    "ModelError",
    "Network",
    "NetworkFit",
    "NotIdentifiedError",
    "PIDTest",
    "PseudoMinInfo",
    "Readings",
    "ReliabilityWarning",
    "SequenceEstimate",
    "SequenceInformation",
    "SequenceVariability",
    "Sequences",
    "Setup",
    "Statistics",
    "StructurePosterior",
    "calibrate_pid",
    "candidate_designs",
    "check_mininfo",
    "check_network",
    "conditional_information",
    "dependency_lattice",
    "design_of",
    "fewest_knockouts",
    "fit_mininfo",
    "fit_network",
    "information_posterior",
    "interventions",
    "lag_table",
    "lattice_test",
    "least_budget",
    "mininfo_evidence",
    "mininfo_joint",
    "mutual_information",
    "network_posterior",
    "o_information",
    "optimize_design",
    "phiid",
    "phiid_scan",
    "pid",
    "pid_difference",
    "pid_posterior",
    "pid_scan",
    "pid_test",
    "plot_design_ranking",
    "plot_edge_probabilities",
    "plot_findings",
    "plot_groups",
    "plot_lattice",
    "plot_learning_curves",
    "plot_mininfo",
    "plot_mininfo_check",
    "plot_mininfo_graph",
    "plot_network",
    "plot_pid",
    "plot_pid_scan",
    "plot_sequence_bias",
    "plot_sequence_markov_check",
    "plot_sequence_null",
    "plot_sequence_partition",
    "plot_sequence_transitions",
    "plot_sequence_variability",
    "plot_transfer_entropy",
    "rank_designs",
    "sample_structure",
    "score_designs",
    "select_mininfo",
    "sequence_information",
    "sequence_markov_check",
    "sequence_partition",
    "sequence_transitions",
    "sequence_tuples",
    "sequence_variability",
    "simulate_mininfo",
    "total_correlation",
    "transfer_entropy",
    "zero_probability",
]
