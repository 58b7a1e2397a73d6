"""pandapower's nets and JSON files."""
