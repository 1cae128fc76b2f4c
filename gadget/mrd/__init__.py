"""Everything that knows the ISMRMRD (MRD) format."""
