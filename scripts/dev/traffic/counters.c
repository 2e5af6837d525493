/* Counts what this process asks of MPI, when loaded with LD_PRELOAD.
 *
 * Each function is replaced under both of its names, because Fortran bindings (MUMPS) call
 * PMPI_* directly. Communicators of one rank are not counted. One-sided and neighbourhood
 * operations are not counted either: PETSc uses them only on request.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <mpi.h>
#include <stdlib.h>

enum { REDUCTIONS, OTHER_COLLECTIVES, MESSAGES, BYTES };
long long traffic[4];

static int size_of(MPI_Comm comm) { int size; PMPI_Comm_size(comm, &size); return size; }
static int rank_in(MPI_Comm comm) { int rank; PMPI_Comm_rank(comm, &rank); return rank; }

static long long bytes(long long count, MPI_Datatype type) {
  int size = 0;
  if (count > 0 && type != MPI_DATATYPE_NULL) PMPI_Type_size(type, &size);
  return count * size;
}

static long long sum(const int *counts, MPI_Comm comm) {
  long long total = 0;
  for (int i = 0; counts && i < size_of(comm); i++) total += counts[i];
  return total;
}

#define REPLACE(name, parameters, arguments, afterwards) \
  int PMPI_##name parameters { \
    static int (*real) parameters; \
    if (!real) real = dlsym(RTLD_NEXT, "PMPI_" #name); \
    int status = real arguments; \
    afterwards; \
    return status; \
  } \
  int MPI_##name parameters { return PMPI_##name arguments; }

#define COUNT(name, kind, sent, parameters, arguments) \
  REPLACE(name, parameters, arguments, \
          if (size_of(comm) > 1) { traffic[kind]++; traffic[BYTES] += (sent); })

#define AT_ROOT(sent) (rank_in(comm) == root ? (sent) : 0)
#define SENT const void *in, int n, MPI_Datatype type
#define RECEIVED void *out, int out_n, MPI_Datatype out_type
#define SENT_V const void *in, const int *ns, const int *places, MPI_Datatype type
#define RECEIVED_V void *out, const int *out_ns, const int *out_places, MPI_Datatype out_type
#define REDUCED const void *in, void *out, int n, MPI_Datatype type, MPI_Op op

#define REDUCTION(name) \
  COUNT(name, REDUCTIONS, bytes(n, type), (REDUCED, MPI_Comm comm), (in, out, n, type, op, comm))
REDUCTION(Allreduce)
REDUCTION(Scan)
REDUCTION(Exscan)
REDUCTION(Reduce_scatter_block)
COUNT(Iallreduce, REDUCTIONS, bytes(n, type), (REDUCED, MPI_Comm comm, MPI_Request *request),
      (in, out, n, type, op, comm, request))
COUNT(Reduce, REDUCTIONS, bytes(n, type), (REDUCED, int root, MPI_Comm comm),
      (in, out, n, type, op, root, comm))
COUNT(Reduce_scatter, REDUCTIONS, bytes(sum(ns, comm), type),
      (const void *in, void *out, const int *ns, MPI_Datatype type, MPI_Op op, MPI_Comm comm),
      (in, out, ns, type, op, comm))

COUNT(Barrier, OTHER_COLLECTIVES, 0, (MPI_Comm comm), (comm))
COUNT(Ibarrier, OTHER_COLLECTIVES, 0, (MPI_Comm comm, MPI_Request *request), (comm, request))
COUNT(Bcast, OTHER_COLLECTIVES, AT_ROOT(bytes(n, type)),
      (void *data, int n, MPI_Datatype type, int root, MPI_Comm comm), (data, n, type, root, comm))
COUNT(Allgather, OTHER_COLLECTIVES, bytes(n, type), (SENT, RECEIVED, MPI_Comm comm),
      (in, n, type, out, out_n, out_type, comm))
COUNT(Allgatherv, OTHER_COLLECTIVES, bytes(n, type), (SENT, RECEIVED_V, MPI_Comm comm),
      (in, n, type, out, out_ns, out_places, out_type, comm))
COUNT(Gather, OTHER_COLLECTIVES, bytes(n, type), (SENT, RECEIVED, int root, MPI_Comm comm),
      (in, n, type, out, out_n, out_type, root, comm))
COUNT(Gatherv, OTHER_COLLECTIVES, bytes(n, type), (SENT, RECEIVED_V, int root, MPI_Comm comm),
      (in, n, type, out, out_ns, out_places, out_type, root, comm))
COUNT(Scatter, OTHER_COLLECTIVES, AT_ROOT(size_of(comm) * bytes(n, type)),
      (SENT, RECEIVED, int root, MPI_Comm comm), (in, n, type, out, out_n, out_type, root, comm))
COUNT(Scatterv, OTHER_COLLECTIVES, AT_ROOT(bytes(sum(ns, comm), type)),
      (SENT_V, RECEIVED, int root, MPI_Comm comm),
      (in, ns, places, type, out, out_n, out_type, root, comm))
COUNT(Alltoall, OTHER_COLLECTIVES, size_of(comm) * bytes(n, type), (SENT, RECEIVED, MPI_Comm comm),
      (in, n, type, out, out_n, out_type, comm))
COUNT(Alltoallv, OTHER_COLLECTIVES, bytes(sum(ns, comm), type), (SENT_V, RECEIVED_V, MPI_Comm comm),
      (in, ns, places, type, out, out_ns, out_places, out_type, comm))

#define MESSAGE SENT, int to, int tag, MPI_Comm comm
#define SEND(name) COUNT(name, MESSAGES, bytes(n, type), (MESSAGE), (in, n, type, to, tag, comm))
#define ISEND(name) \
  COUNT(name, MESSAGES, bytes(n, type), (MESSAGE, MPI_Request *request), \
        (in, n, type, to, tag, comm, request))
SEND(Send)
SEND(Ssend)
SEND(Rsend)
SEND(Bsend)
ISEND(Isend)
ISEND(Issend)
ISEND(Irsend)
COUNT(Sendrecv, MESSAGES, bytes(n, type),
      (SENT, int to, int tag, RECEIVED, int from, int out_tag, MPI_Comm comm, MPI_Status *found),
      (in, n, type, to, tag, out, out_n, out_type, from, out_tag, comm, found))

/* PETSc's products reuse persistent sends, whose size is given only when they are made. */
static struct { MPI_Request request; long long bytes; } *persistent;
static int persistent_count;

static void remember(MPI_Request request, long long size) {
  persistent = realloc(persistent, (persistent_count + 1) * sizeof *persistent);
  persistent[persistent_count].request = request;
  persistent[persistent_count++].bytes = size;
}

/* The handle of a freed request may come back as that of a receive. */
static void forget(MPI_Request request) {
  for (int i = persistent_count - 1; i >= 0; i--)
    if (persistent[i].request == request) persistent[i] = persistent[--persistent_count];
}

static void started(int n, const MPI_Request *requests) {
  for (int j = 0; j < n; j++)
    for (int i = 0; i < persistent_count; i++)
      if (persistent[i].request == requests[j]) {
        traffic[MESSAGES]++;
        traffic[BYTES] += persistent[i].bytes;
      }
}

REPLACE(Send_init, (MESSAGE, MPI_Request *request), (in, n, type, to, tag, comm, request),
        forget(*request); if (size_of(comm) > 1) remember(*request, bytes(n, type)))
REPLACE(Recv_init, (RECEIVED, int from, int tag, MPI_Comm comm, MPI_Request *request),
        (out, out_n, out_type, from, tag, comm, request), forget(*request))
REPLACE(Start, (MPI_Request *request), (request), started(1, request))
REPLACE(Startall, (int n, MPI_Request *requests), (n, requests), started(n, requests))
