"""Error bars by resampling bins, which may be spread over MPI ranks."""
