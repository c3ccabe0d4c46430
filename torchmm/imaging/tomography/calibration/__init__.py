"""What a scan reveals of its scanner: outliers, the beam and the detector's gains. Each slice is judged alone."""
