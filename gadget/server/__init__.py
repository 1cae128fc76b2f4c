"""The doors that speak MRD over TCP: the server, Gadgetron's external gadget, and the replay client."""
