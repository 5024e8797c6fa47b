"""The phase lock that runs in the background: as an Ophyd device, and as an EPICS IOC."""
