"""The analog circuits around a memristor, and ngspice to check them against."""

from hwaware.circuits._ngspice import printed_tables, run_ngspice
from hwaware.circuits._spice import memristor_subcircuit

__all__ = ["memristor_subcircuit", "printed_tables", "run_ngspice"]
