"""The figures and tables of the MSPAN paper."""
