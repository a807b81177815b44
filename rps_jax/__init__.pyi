from . import arrays as arrays
from . import datasets as datasets
from . import plot as plot
from . import simulate as simulate
from ._analyses.additive import Additive as Additive
from ._compare import Comparison as Comparison
from ._compare import compare_controls as compare_controls
from ._discover import discover as discover
from ._fit import fit as fit
from ._many import fit_many as fit_many
from ._models.custom import Model as Model
from ._results.confirmation import Confirmation as Confirmation
from ._results.partition import Partition as Partition
from ._results.verdict import Verdict as Verdict
from ._set import RashomonSet as RashomonSet
from ._sets import RashomonSets as RashomonSets
from ._sets import load as load
from ._theory import check_partition as check_partition
from ._theory import count_partitions as count_partitions
from ._theory import pool_cap as pool_cap

__version__: str
