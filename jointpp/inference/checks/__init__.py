"""Does the model suit the data? Tests that give a verdict, and say what to change.

All rest on one fact. If the model is right and each subject's scores are drawn once from their posterior, then scores
and data together are a draw from the model. So a test that is valid when the scores are known is valid here.
"""
