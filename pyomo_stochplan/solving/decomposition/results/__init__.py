"""What is reported besides a plant's plan: shadow prices and shortfalls."""
