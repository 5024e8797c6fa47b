"""Analog outputs and inputs on NI-DAQmx cards. No real card has been tried with this driver."""
