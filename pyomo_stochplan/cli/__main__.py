"""`python -m pyomo_stochplan.cli`."""

from pyomo_stochplan.cli import main

if __name__ == "__main__":
    main()
