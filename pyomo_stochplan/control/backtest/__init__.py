"""Replaying a history with policies that know only the past. `verbs/backtest.py` has the verb."""
