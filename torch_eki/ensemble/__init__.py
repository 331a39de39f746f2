"""Ensemble Kalman inversion: its loop, the methods that predict, the rules that update, and the final check."""
