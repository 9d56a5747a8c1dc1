"""The No B/C, make-to-order and push-pull models."""
