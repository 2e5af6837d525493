"""MATLAB's .mat files, with one module for each family of versions."""
