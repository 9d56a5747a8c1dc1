"""Reading a block: its plan, whether its values still hold, and the user's own terms."""
