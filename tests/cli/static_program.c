/* Linked with -static. Its status shows that it ran. */
int main(void) { return 7; }
