"""Problems that depend on time. Start at driver.py."""
