"""Which corrections for prices that follow demand a study's data allows."""
