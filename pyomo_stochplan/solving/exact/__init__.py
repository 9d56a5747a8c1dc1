"""The specialised algorithms, each behind the conditions under which it is exact."""
