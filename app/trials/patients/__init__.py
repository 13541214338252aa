"""Patients: enrolment, responses, corrections and unblinding."""
