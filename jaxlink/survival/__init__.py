"""Kaplan-Meier curves and cumulative incidence."""
