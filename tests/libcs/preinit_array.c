/* musl ignores .preinit_array. This runs it before the program's own constructors, which is as
 * early as anything of a program's can run there. */
typedef void (*Hook)(int count, char** arguments);
extern const Hook __preinit_array_start[];
extern const Hook __preinit_array_end[];
extern char** environ;

__attribute__((constructor(101))) static void run_preinit_array(void) {
  /* The kernel left the count, the arguments, a null and the environment in a row. */
  long count = 0;
  while ((long)environ[-2 - count] != count) ++count;
  for (const Hook* hook = __preinit_array_start; hook != __preinit_array_end; ++hook) {
    (*hook)((int)count, environ - 1 - count);
  }
}
