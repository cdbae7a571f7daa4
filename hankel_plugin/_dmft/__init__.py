"""From denoised Green's functions to self-energies, and the hook for a DMFT loop."""
