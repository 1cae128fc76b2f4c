"""The streaming glue: ISMRMRD acquisitions in, ISMRMRD images out."""
