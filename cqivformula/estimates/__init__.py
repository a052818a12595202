"""What needs only numbers: one record of estimates, and all that is made from it."""
