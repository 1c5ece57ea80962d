"""Problems whose data depend on u. Start at driver.py."""
