"""The extensive form (deterministic equivalent), with the KKT conditions of any lower level."""
