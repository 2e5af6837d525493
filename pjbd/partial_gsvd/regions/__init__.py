"""The parts of the spectrum that one run can be after."""
