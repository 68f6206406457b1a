"""`experiment=physionet`: predict death in hospital from 48 hours of intensive care."""
