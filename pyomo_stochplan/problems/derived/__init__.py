"""What is worked out from a problem: its arrays, its flat network, its transition, its features and its parts."""
