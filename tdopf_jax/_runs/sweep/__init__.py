"""The job of `sweep`: power flows of many scenarios, and the chances that they give."""
