"""The cost model, and the predictions of fill that it rests on."""
