from . import plot as plot
from ._errors import ConvergenceError as ConvergenceError
from ._errors import DataError as DataError
from ._errors import FormulaError as FormulaError
from ._errors import GravestError as GravestError
from ._errors import GravestWarning as GravestWarning
from ._errors import OptionError as OptionError
from .data._bundled import load_flights as load_flights
from .data._flows import Flows as Flows
from .data._locations import read_locations as read_locations
from .data._matrices import read_matrix as read_matrix
from .data._read_flows import read_flows as read_flows
from .data._tables import read_table as read_table
from .estimation._estimators import gamma as gamma
from .estimation._estimators import iv as iv
from .estimation._estimators import ols as ols
from .estimation._estimators import ppml as ppml
from .estimation._estimators import separated as separated
from .estimation._fit import Fit as Fit
from .reporting._folder import write_results as write_results
from .reporting._regression_table import table as table
from .reporting._table import Table as Table

__version__: str
