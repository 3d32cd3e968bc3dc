"""The parts from which a method is made, each on one stage's patients."""
