"""The dispatch as one sparse programme, with every state's angles and voltages as variables."""
